# From the top of the checkout: docker build -f deploy/Dockerfile -t svpmu:0.1.0 .
# BASE is any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE=python:3.11.13-slim-bookworm

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/svpmu \
 && /opt/svpmu/bin/pip install --quiet --only-binary :all: --constraint constraints.txt . \
 && /opt/svpmu/bin/pip uninstall --quiet --yes pip setuptools \
 && find /opt/svpmu/lib -type d -name tests -prune -exec rm -r {} + \
 && install -m 755 deploy/image/entrypoint.py deploy/image/healthcheck.py /opt/svpmu/bin/

FROM ${BASE}
COPY --from=build /opt/svpmu /opt/svpmu
# Docker gives a user other than root no capability unless the program's file asks for it, so this
# copy of Python asks for CAP_NET_RAW and CAP_SYS_NICE. The attribute is what
# `setcap cap_net_raw,cap_sys_nice=p` writes: with `=ep`, the kernel would refuse to start it in a
# container that lacks either.
RUN find / -xdev -type f -perm /6000 -exec chmod a-s {} + \
 && cp -L /opt/svpmu/bin/python /opt/svpmu/bin/python-net-raw \
 && python3 -c "import os, struct; os.setxattr('/opt/svpmu/bin/python-net-raw', \
'security.capability', struct.pack('<5I', 2 << 24, 1 << 13 | 1 << 23, 0, 0, 0))"
# A new volume for fault records takes its owner from this folder.
RUN install -d -o 10001 -g 10001 /var/lib/svpmu
ENV PATH=/opt/svpmu/bin:$PATH
USER 10001:10001
EXPOSE 8000 4712
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python", "/opt/svpmu/bin/healthcheck.py"]
ENTRYPOINT ["/opt/svpmu/bin/python-net-raw", "-P", "/opt/svpmu/bin/entrypoint.py"]
CMD ["serve", "--host", "0.0.0.0"]
