"""Right answers and measures of error, none of which uses householder's arithmetic."""
