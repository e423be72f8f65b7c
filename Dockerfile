FROM python:3.12-slim-bookworm

COPY pyproject.toml README.md LICENSE /opt/source/
COPY atlases /opt/source/atlases
COPY funfmc_neuro /opt/source/funfmc_neuro
RUN pip install --no-cache-dir "/opt/source[dask]"

# Compute nodes are often offline, and Apptainer runs as a user who cannot write to the image.
ENV TEMPLATEFLOW_HOME=/opt/templateflow
RUN funfmc fetch-atlas --atlas \
        Schaefer100-7 Schaefer100-17 Schaefer200-7 Schaefer200-17 \
        Schaefer300-7 Schaefer300-17 Schaefer400-7 Schaefer400-17 \
        Schaefer500-7 Schaefer500-17 Schaefer600-7 Schaefer600-17 \
        Schaefer800-7 Schaefer800-17 Schaefer1000-7 Schaefer1000-17 \
    && chmod -R a+rX "$TEMPLATEFLOW_HOME"

# Apptainer mounts the user's home, whose Python packages must not shadow these.
ENV PYTHONNOUSERSITE=1

ENTRYPOINT ["funfmc-neuro"]
