"""What the data say about the radar: its faulty channels, gain errors and array error, and advice.

`measuring.inspect` turns strong cells into one frozen `Inspection`. `stored` and `live` decide
which frames those cells come from, and when the result is renewed.
"""
