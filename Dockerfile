# Targets: agent (the default), solver, solver-lp, router, host. docs/deploy.md describes each.
#   docker build --target solver --tag dsdn-solver .

# Debian 12 or later, or a derivative whose Python is 3.11 or later.
ARG BASE=docker.io/library/debian:bookworm-slim

FROM ${BASE} AS base
COPY deploy/images/apt-install /usr/local/sbin/

FROM base AS python
RUN apt-install python3 \
 && useradd --uid 65532 --user-group --home-dir /var/lib/dsdn --shell /usr/sbin/nologin dsdn \
 && install -d -o dsdn -g dsdn -m 770 /run/dsdn /var/lib/dsdn

FROM python AS tools
RUN apt-install g++ python3-dev python3-pip python3-venv
ENV PIP_CONSTRAINT=/src/constraints.txt PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /src
COPY constraints.txt deploy/images/*.txt ./
RUN python3 -m venv --without-pip /opt/dsdn
# Each image gets only the libraries that its daemon imports.
ENV INSTALL="python3 -m pip --python /opt/dsdn/bin/python install"

FROM tools AS wheel
COPY . .
RUN python3 -m pip wheel --no-deps --wheel-dir /wheel .

FROM tools AS common-venv
RUN $INSTALL -r common.txt

FROM common-venv AS agent-venv
RUN $INSTALL -r agent.txt
COPY --from=wheel /wheel /wheel
RUN $INSTALL --no-deps /wheel/*.whl

FROM common-venv AS solver-venv
RUN $INSTALL -r solver.txt
COPY --from=wheel /wheel /wheel
RUN $INSTALL --no-deps /wheel/*.whl

FROM solver-venv AS solver-lp-venv
RUN $INSTALL -r solver-lp.txt

FROM common-venv AS router-venv
RUN $INSTALL -r router.txt
COPY --from=wheel /wheel /wheel
RUN $INSTALL --no-deps /wheel/*.whl

FROM python AS daemon
COPY deploy/images/dsdn-health /usr/local/bin/
ENV PATH=/opt/dsdn/bin:$PATH LANG=C.UTF-8

# A lab's traffic source.
FROM base AS host
RUN apt-install iperf3 iproute2 iputils-ping
CMD ["sleep", "infinity"]
STOPSIGNAL SIGKILL

FROM daemon AS router
RUN apt-install frr iproute2 iputils-ping libbpf1 nftables tcpdump \
 && sed -i -E 's/^(bfdd|bgpd|isisd)=no/\1=yes/' /etc/frr/daemons
COPY --from=router-venv /opt/dsdn /opt/dsdn
COPY deploy/images/start-router /usr/local/bin/
# The agent reaches the router's socket through their common group.
USER 0:dsdn
HEALTHCHECK --interval=10s --start-period=30s CMD ["dsdn-health", "unix:/run/dsdn/router.sock"]
ENTRYPOINT ["start-router"]

FROM daemon AS solver-settings
USER 65532
HEALTHCHECK --interval=10s --start-period=30s CMD ["dsdn-health", "unix:/run/dsdn/solver.sock"]
ENTRYPOINT ["dsdn", "solver"]

FROM solver-settings AS solver-lp
COPY --from=solver-lp-venv /opt/dsdn /opt/dsdn

FROM solver-settings AS solver
COPY --from=solver-venv /opt/dsdn /opt/dsdn

FROM daemon AS agent
COPY --from=agent-venv /opt/dsdn /opt/dsdn
# Docker gives an ordinary user no capability but through a file's.
RUN apt-install libcap2-bin \
 && cp --dereference /usr/bin/python3 /opt/dsdn/bin/python-net-raw \
 && setcap cap_net_raw=ep /opt/dsdn/bin/python-net-raw
COPY deploy/images/start-agent /usr/local/bin/
USER 65532
HEALTHCHECK --interval=10s --start-period=30s CMD ["dsdn-health", "unix:/run/dsdn/agent.sock"]
ENTRYPOINT ["start-agent"]
CMD ["--config", "/etc/dsdn/agent.yaml"]
