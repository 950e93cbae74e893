"""The augmented sampler, in which every animal, seen or not, has covariates of its own."""
