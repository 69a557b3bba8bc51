"""From files, arrays, pipes and iterators to frames."""
