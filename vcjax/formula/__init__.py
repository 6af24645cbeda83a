"""From the text of a formula to its terms. No text is ever run as code."""
