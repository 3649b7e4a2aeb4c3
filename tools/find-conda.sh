#!/bin/sh
# Print the first of micromamba, mamba and conda that is on PATH. Fail if none is.
for tool in micromamba mamba conda; do
    command -v "$tool" && exit 0
done
exit 1
