"""From boards, settings, flags and stored gains to one complete `Radar`.

`sources.gather` reads each source into a `PartialRadar`, `ranking` decides which source wins, and
`merging.merge` makes the `Radar`.
"""
