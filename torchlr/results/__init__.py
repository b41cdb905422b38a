"""What the caller gets: the fit, its posterior, its file and its error."""
