"""Readers for the files that radar engineers have. None of them ever unpickles."""
