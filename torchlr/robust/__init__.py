"""The robust loss, for any method: find the outliers, so that the method can fit the rest by least squares.

The loss has many minima, and a fit with a column to spare can fit an outlier, and so mask it. So there are three steps:

1. Screen: set aside what lies far from the measurements like it, with no fit.
2. Descend: reweight smoothly, under a ridge that falls with the residual. An outlier has then lost its weight before
   a column can afford to fit it. A row that is left with few entries fitted is then searched by itself.
3. Settle: fit the caller's model to the measurements within the cutoff, and test them all again, until few change.
"""
