"""The link for photographs whose transmitter is told the SNR, and codes its digits."""
