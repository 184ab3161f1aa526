"""`fit`, and the engines that it runs."""
