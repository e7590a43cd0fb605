"""What to send next, and when. Nothing here touches the tree or the bucket."""
