"""What the scores would look like with no change, and the decisions that rest on those draws."""
