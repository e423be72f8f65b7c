"""Who is in the study, and their series."""
