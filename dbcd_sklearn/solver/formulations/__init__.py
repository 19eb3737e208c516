"""The ways of posing a problem. `choice.py` picks among them."""
