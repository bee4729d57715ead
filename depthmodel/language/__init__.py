"""What a user writes: directions, margins, curvatures, discrepancies and objectives."""
