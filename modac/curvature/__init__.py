"""The curvature correction, which brings one round close to the pooled MLE.

A partition sketches its columns as small groups of rows (`sketch`). The combiner uses the groups
for what a density leaves out of the likelihood beyond second order (`remainder`, `correction`).
This goes beyond the paper, and has measurements behind it but no proof.
"""
