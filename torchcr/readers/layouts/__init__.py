"""Tables of each layout to animals and their detections."""
