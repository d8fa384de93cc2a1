"""A primal-dual interior-point method, with shifted penalties on the constraints."""
