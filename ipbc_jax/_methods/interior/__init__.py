"""The second-order method: a primal-dual interior point with shifted penalties on the rows."""
