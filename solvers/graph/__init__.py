"""What the pattern of a chain shows: classes, periods and reversibility."""
