name: kite
topology:
  nodes:
    1: {kind: linux}
    2:
    3:
    4:
  links:
    - {endpoints: ["1:eth1", "2:eth1"], weight: 2}
    - {endpoints: ["2:eth2", "3:eth1"], weight: 3}
    - {endpoints: ["3:eth2", "1:eth2"], weight: 0.5}
    - endpoints: ["1:eth3", "host:tap0"]
    - type: veth
      weight: 1
      endpoints: [{node: 3, interface: eth3}, {node: 4, interface: eth1}]
