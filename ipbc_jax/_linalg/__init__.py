"""Linear algebra on plain arrays. It knows nothing of sets, problems or statuses."""
