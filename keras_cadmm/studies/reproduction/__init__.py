"""The paper's comparison: training and scoring into small tables, and its figures from those."""
