"""What a model is: matrices as functions of the parameters, priors, noise and initial belief."""
