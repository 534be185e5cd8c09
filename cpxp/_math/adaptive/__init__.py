"""The default method. docs/methods.md gives its formulas, in the order of these files:

sample              an even sample of wide data's columns, and its principal components
screen, passes      the passes over T × p, and the columns to keep
prepare             the reduced panel, by way of clean, seasons and factors
spectra, gls, scan  the dictionary of noises, least squares under it, and the score of any step or ramp
fit                 the model's one regression
statistic           the evidence for each change, by way of scores and mixture
search              rounds of propose, fit, prune and refine, and (in found) what they leave
events, inference   patterns, the posterior of τ, and (in effects) each column's shift
iid, iid_checks     the closed form under white noise, and the checks that let it stand
calibration         from evidence to a p-value
tasks, segment      the entry points
"""
