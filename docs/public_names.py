"""What the Python reference shows. The tests check that all of it is documented."""

import inspect
from importlib import import_module

# Users receive objects of these classes without importing them, so no `__all__` has them. Each with its public methods.
RETURNED = {
    "polfed_mpi.models.model.Model": ["to_scipy"],
    "polfed_mpi.models.circuits.unitary_model.UnitaryModel": ["__matmul__"],
    "polfed_mpi.models.basis.Basis": ["states", "occupations", "expand"],
    "polfed_mpi.models.operators.Operator": ["adjoint"],
}
SECTIONS = ("polfed_mpi", "polfed_mpi.models", "returned", "polfed_mpi.observables", "polfed_mpi.analysis")


def public_names(section):
    """Each function and class of a module's `__all__`, or of RETURNED: its full name, itself and its methods."""
    if section == "returned":
        names = list(RETURNED)
    else:
        names = [f"{section}.{name}" for name in import_module(section).__all__]
    things = {name: getattr(import_module(name.rpartition(".")[0]), name.rpartition(".")[2]) for name in names}
    for name in sorted(things, key=lambda name: (name != "polfed_mpi.solve", inspect.isclass(things[name]))):
        if not inspect.ismodule(things[name]):
            yield name, things[name], RETURNED.get(name) or _methods(things[name])


def _methods(thing):
    """With the properties that have a docstring. The others belong under the class's `Attributes:`."""
    members = vars(thing).items() if inspect.isclass(thing) else ()
    return [
        name
        for name, member in members
        if name[0] != "_" and (inspect.isfunction(member) or (inspect.isdatadescriptor(member) and member.__doc__))
    ]
