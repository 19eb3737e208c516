"""The methods that minimise a quadratic model on a working set. `choice.py` picks among them."""
