"""Function to graph to gradient to tape. Nothing here is public."""
