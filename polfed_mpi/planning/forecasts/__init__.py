"""The time and memory that each kind of solve will take."""
