# From the root of the repository:
#
#   docker build -f docker/Dockerfile -t dolfinx-ssnplast .
#   docker run --rm -v "$PWD/out:/ssnplast/out" dolfinx-ssnplast
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /ssnplast
COPY . .
RUN make .venv/has-demos

CMD ["make", "paper"]
