"""Doppler division: from the cube of the receivers to that of the virtual channels.

In the receivers' cube, a target has one *line* for each transmitter. A cell of the virtual cube
*claims* the lines at its own speed plus the transmitters' offsets.
"""
