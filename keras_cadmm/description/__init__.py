"""What describes a radar: boards, settings and stored gains, and how they are merged."""
