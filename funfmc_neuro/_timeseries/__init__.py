"""From other tools' parcel series to a cohort."""
