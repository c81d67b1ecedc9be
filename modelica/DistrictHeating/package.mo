within ;
package DistrictHeating "Pipes, nodes, loads and a station for hot-water networks"
  annotation (Documentation(info="<html>
<p>Nodes and stations set a pressure; pipes and loads give a flow from the pressure difference across them.
Join each port of a pipe or load to a port of its own on a node or station, and the network is an explicit
ODE with no algebraic loop and no event, whatever rings it has.</p>
<p>Water has constant properties, so the ports carry temperature in place of enthalpy.</p>
</html>"));
end DistrictHeating;
