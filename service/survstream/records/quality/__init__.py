"""Signs that sound records are being read wrongly."""
