"""From what the user asks for to a chosen method, its settings and a problem made ready."""
