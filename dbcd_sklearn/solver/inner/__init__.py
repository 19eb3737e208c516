"""The methods that solve a working set. `choice.py` picks among them."""
