"""Doppler division: from the cube of the receivers to that of the virtual channels.

In the receivers' cube, a target has one *line* for each transmitter. A cell of the virtual cube
*claims* the lines at its own speed plus the transmitters' offsets.

1. `line_noise` measures the noise of each range bin.
2. kernel/claims.c gives each line, from the strongest down, to the cell whose other lines suit it
   best, with that cell's skirt. What a claim may leak elsewhere raises the threshold there.
3. Where several cells suit a line, `choice` takes the one that is most like a plane wave.
4. `collisions` splits the lines that two cells share, and `virtual_cube` puts the result together.
"""
