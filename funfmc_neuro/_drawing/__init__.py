"""What the figures and the report share: views of the brain, colours and the page."""
