"""What people look at: text, figures, reports and the live page."""
