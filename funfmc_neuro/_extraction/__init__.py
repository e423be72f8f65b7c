"""From images to cached, denoised parcel series."""
