"""The loop over denoisers that the joint receiver and the detectors share."""
