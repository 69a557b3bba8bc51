"""What a recording gives: points and their pictures."""
