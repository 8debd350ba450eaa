"""The mathematics of one GLM: arrays in, arrays out. It knows no frames, files or engines."""
