"""What the user asks for, the settings that follow from it, and the terms in which methods state their costs."""
