"""The methods, each with its recipe and its cost; the choice among them; and the loop that tries them."""
