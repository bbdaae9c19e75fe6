"""The band method's recurrence for a stored H whose diagonal is large. docs/explanation/split.md derives it."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.fft import fftfreq, fftshift, ifft

from ....arrays import Array
from ....filtering.bounds import SpectrumEscaped
from ....filtering.split_engine import SplitEngine
from ....filtering.split_scheme import Scheme, cheapest_scheme
from ....filtering.splitting import Hopping
from ...request.costs import Workload
from ...systems.hermitian import ChebyshevFilters
from .chebyshev import ChebyshevRecurrence, design_band
from .design import Band, LevelsWithin, polish_order, zone_around
from .parts import spare_residual

_SAFETY = 0.6  # of the tolerance. The worst true residual is about 0.8 of the bound, and the sketch shows 1.2 of it.
_UPDATE_ENTRIES = np.array([1.5, 5.0, 9.0, 14.0])  # by poles: a row's own work beyond Chebyshev's, in entries
_MOST_SPACINGS = 0.3  # with a tolerance above this many mean gaps, the sketch could not tell levels apart
_DOUBT = 1.1  # the split recurrence must be so much cheaper on paper
_SET_UP_PRODUCTS = 2000
_DIGITS, _SPARE_SHARES = (6, 9), (0.5, 1.0)  # a looser tolerance needs a smaller share of the spare snapshots
_MOST_OFFSET = 2.0  # of the band's half-width: a stable snapshot's spread of energy


@dataclass(frozen=True)
class SplitBand(Band):
    """The zone is |ω| < π / stride, where ω is the angle by which a step turns a level. `shift` and `zone` are 0."""

    recurrence: ClassVar[str] = "split"

    sigma: float
    is_real: bool  # the columns are then the real and the imaginary part of half as many, in turn
    hopping: Hopping
    scheme: Scheme
    chebyshev_stride: int
    slowdown: float  # of a product, against Chebyshev's

    @property
    def prefilter_order(self) -> int:
        return 2 * super().prefilter_order

    @property
    def resolving_order(self) -> int:
        return self.chebyshev_stride

    def prefilter(self) -> Array:
        """The source's weight at each step."""
        half = self.window(self.prefilter_order // 2)
        weights = np.r_[half[:0:-1], half[:-1]]
        return weights / np.abs(weights).sum()

    def bin_energies(self, snapshots: int) -> Array:
        return self.sigma + self.scheme.energy(2 * np.pi * fftshift(fftfreq(snapshots)) / self.stride)

    def to_bins(self, snapshots: Array) -> Array:
        if not self.is_real:
            return fftshift(ifft(snapshots, axis=0, overwrite_x=True), axes=0)
        real, imaginary = snapshots[..., ::2, :], snapshots[..., 1::2, :]
        joined = np.empty(real.shape, complex)
        joined.real, joined.imag = real.real, imaginary.real
        bins = fftshift(ifft(joined, axis=0, overwrite_x=True), axes=0)
        real[...], imaginary[...] = bins.real, bins.imag
        return snapshots

    def own_residuals(self, offsets: Any) -> Any:
        return self.hopping.longest_row * np.abs(self.scheme.hopping_scale(self.scheme.angle(offsets)) - 1)

    @property
    def worst_own_residual(self) -> float:
        return self.hopping.longest_row * self.scheme.error(self.radius)

    @property
    def _record_products(self) -> float:
        steps = self.prefilter_order + self.snapshots * self.stride
        return self.block_size * steps / (2 if self.hopping.has_colours else 1)

    def effort(self, nev: int) -> float:
        return self.products(nev) + (_DOUBT * self.slowdown - 1) * self._record_products + _SET_UP_PRODUCTS


class SplitRecurrence(ChebyshevRecurrence):
    """Its engine holds the state, and its one term is the source, while that acts. Polynomials of H̃ judge it."""

    band: SplitBand

    @classmethod
    def suits(cls, work: Workload) -> bool:
        return work.hopping is not None

    @classmethod
    def design(
        cls, work: Workload, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
    ) -> Band | None:
        return design_split_band(work, block_size, sigma, radius, levels_within)

    @classmethod
    def saved_band(cls, work: Workload, fields: dict[str, Any]) -> Band:
        band = SplitBand(**fields)
        return replace(band, hopping=Hopping(**fields["hopping"]), scheme=Scheme(**fields["scheme"]))

    def _new_engine(self, terms: list[Array]) -> SplitEngine:
        filters, band, job = self.filters, self.band, self.filters.job
        assert isinstance(filters, ChebyshevFilters)
        with job.monitor.phase("kernel set-up"):
            engine = SplitEngine(
                job.hamiltonian, job.bounds, filters.settings, filters.engine.grid, band.sigma, band.hopping,
                band.scheme, band.block_size,
            )  # fmt: skip
        self.terms = terms
        if terms:
            engine.set_source(terms[0])
        return engine

    def start(self, block: Array) -> None:
        self._split: SplitEngine | None = self._new_engine([block])

    def filter(self) -> None:
        self._step(self.coefficients[self.steps :][: self.band.stride])
        if self.steps == self.band.prefilter_order:
            self.terms = []

    def advance(self) -> list[tuple[Array, Array]]:
        assert self._split is not None
        self._step(np.zeros((self.band.prefilter_order - self.steps) % self.band.stride))
        with self.filters.job.hamiltonian.unstoppable(), np.errstate(all="ignore"):  # growth is looked for below
            snapshot = self._polished(self._split.snapshot())
            sketch, self.steps = self.sketch_of(snapshot), self._split.steps
            self._require_in_band(sketch)
        return [(snapshot, sketch)]

    def _step(self, weights: Array) -> None:
        assert self._split is not None
        try:
            self._split.advance(weights)
        finally:  # a stop keeps the steps that were taken
            self.steps = self._split.steps

    def _require_in_band(self, sketch: Array) -> None:
        """If the bound on the hopping is too low, modes far from the band grow. Wider bounds raise that one too."""
        of_block, of_image = self.filters.job.layout.comm.allreduce((np.abs(sketch) ** 2).sum(axis=(1, 2)))
        if not of_image <= (_MOST_OFFSET * (self.band.radius + 2 * self.band.guard)) ** 2 * of_block < math.inf:
            raise SpectrumEscaped

    def save(self) -> list[Array]:
        return self.terms + self._split.state() if self._split else []

    def restore(self, blocks: list[Array]) -> None:
        sources = int(self.steps < self.band.prefilter_order)
        self._split = self._new_engine(blocks[:sources])
        self._split.restore(self.steps, blocks[sources:])

    def finish(self) -> None:
        self.terms, self._split = [], None


def design_split_band(
    work: Workload, block_size: int, sigma: float, radius: float, levels_within: LevelsWithin
) -> SplitBand | None:
    """The band around a window, with the cheapest poles that meet the tolerance. None where Chebyshev's has none."""
    options, hopping = work.options, work.hopping
    plain = design_band(options, block_size, sigma, radius, levels_within)
    if plain is None or hopping is None or (block_size % 2 and not work.has_complex_vectors):
        return None
    zone = zone_around(options, block_size, radius, lambda at, near: levels_within(sigma + at, near))
    tolerance = min(options.tolerance, _MOST_SPACINGS / zone.peak)
    # The pairs of the guard shorten the completeness check, if they are sound. Their error grows as a high power.
    fitted = max(radius, (radius + zone.guard) * min(1.0, tolerance / spare_residual(zone.guard)) ** 0.25)
    slowdowns = 1 + _UPDATE_ENTRIES / (work.entries / work.size + 2)
    error = _SAFETY * tolerance / max(hopping.longest_row, tolerance)
    scheme = cheapest_scheme(hopping.norm, fitted, zone.support, error, slowdowns)

    stride = 2 * int(np.pi / 2 / scheme.reach(zone.half_width))
    spare = (zone.oversampling - 1) * np.interp(-math.log10(tolerance), _DIGITS, _SPARE_SHARES)
    slope = scheme.slope(scheme.angle(np.array([-radius, radius]))).max()
    steps = (1 + spare) * 2 * np.pi * slope * zone.peak / block_size
    to_angle = scheme.reach(zone.support) / zone.support
    own: dict[str, Any] = {
        "shift": 0.0,
        "stride": stride,
        "zone": 0,
        "snapshots": Band.longer_record(0.99 * steps / stride),
        "polish": polish_order(options, scheme.noise_gain**2 * steps, plain.stride),
        "guard": zone.guard,
        "skirt": to_angle * zone.skirt,
        "box": to_angle * (zone.support - zone.skirt),
    }
    return SplitBand(
        **asdict(plain) | own,
        sigma=float(sigma),
        is_real=not work.has_complex_vectors,
        hopping=hopping,
        scheme=scheme,
        chebyshev_stride=plain.stride,
        slowdown=float(slowdowns[len(scheme.poles) - 1]),
    )
