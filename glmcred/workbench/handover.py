"""The sign-off and the exports."""
