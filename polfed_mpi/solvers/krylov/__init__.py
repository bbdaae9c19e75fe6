"""The distributed basis and the block Lanczos recurrence, for any operator."""
