"""What sc, robust_sc, sdid, plug_in, augmented_sc and tsc share."""
