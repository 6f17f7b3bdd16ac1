"""What users pose and solve."""
