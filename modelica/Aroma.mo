within ;
model Aroma "The AROMA district heating network: one station, five loads and a ring"
  import DistrictHeating.Units;

  parameter Integer volumes(min=1) = 2 "Number of volumes in each pipe";
  parameter Units.Temperature T_ground = 25 "Temperature of the ground";
  parameter Units.Temperature T_supply_start = 80 "Temperature of the supply line at the start";
  parameter Units.Temperature T_return_start = 64 "Temperature of the return line at the start";

  input Units.Temperature T0_s(min=0, max=150, start=75) "Set point of the supply temperature";
  input Units.Power P1_c(min=0, start=1e5) "Heat demand of load 1";
  input Units.Power P2_c(min=0, start=1e5) "Heat demand of load 2";
  input Units.Power P3_c(min=0, start=1e5) "Heat demand of load 3";
  input Units.Power P4_c(min=0, start=1e5) "Heat demand of load 4";
  input Units.Power P5_c(min=0, start=1e5) "Heat demand of load 5";

  output Units.Temperature T0_r = station.T_return "Return temperature at the station";
  output Units.MassFlow q0 = station.q "Flow through the station";
  output Units.Temperature T1_s = load1.T_s "Supply temperature at load 1";
  output Units.Temperature T2_s = load2.T_s "Supply temperature at load 2";
  output Units.Temperature T3_s = load3.T_s "Supply temperature at load 3";
  output Units.Temperature T4_s = load4.T_s "Supply temperature at load 4";
  output Units.Temperature T5_s = load5.T_s "Supply temperature at load 5";
  output Units.Temperature T1_c = load1.T_c "Outlet temperature of load 1";
  output Units.Temperature T2_c = load2.T_c "Outlet temperature of load 2";
  output Units.Temperature T3_c = load3.T_c "Outlet temperature of load 3";
  output Units.Temperature T4_c = load4.T_c "Outlet temperature of load 4";
  output Units.Temperature T5_c = load5.T_c "Outlet temperature of load 5";
  output Units.MassFlow q1_c = load1.q "Flow through load 1";
  output Units.MassFlow q2_c = load2.q "Flow through load 2";
  output Units.MassFlow q3_c = load3.q "Flow through load 3";
  output Units.MassFlow q4_c = load4.q "Flow through load 4";
  output Units.MassFlow q5_c = load5.q "Flow through load 5";

  DistrictHeating.Station station(T_set=T0_s, T_start=T_supply_start);
  DistrictHeating.Load load1(P=P1_c, T_start=T_supply_start);
  DistrictHeating.Load load2(P=P2_c, T_start=T_supply_start);
  DistrictHeating.Load load3(P=P3_c, T_start=T_supply_start);
  DistrictHeating.Load load4(P=P4_c, T_start=T_supply_start);
  DistrictHeating.Load load5(P=P5_c, T_start=T_supply_start);

  // Pipe sij carries supply water from node i to node j; its twin rij carries it back.
  DistrictHeating.Pipe s01(L=500, D=0.107, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s12(L=282.8, D=0.107, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s23(L=500, D=0.083, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s34(L=282.8, D=0.083, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s45(L=400, D=0.07, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s16(L=282.8, D=0.107, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s67(L=500, D=0.083, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s47(L=282.8, D=0.083, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe s78(L=600, D=0.07, n=volumes, T_ground=T_ground, T_start=T_supply_start);
  DistrictHeating.Pipe r01(L=s01.L, D=s01.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r12(L=s12.L, D=s12.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r23(L=s23.L, D=s23.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r34(L=s34.L, D=s34.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r45(L=s45.L, D=s45.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r16(L=s16.L, D=s16.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r67(L=s67.L, D=s67.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r47(L=s47.L, D=s47.D, n=volumes, T_ground=T_ground, T_start=T_return_start);
  DistrictHeating.Pipe r78(L=s78.L, D=s78.D, n=volumes, T_ground=T_ground, T_start=T_return_start);

  DistrictHeating.Node supply1(n=3, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply2(n=3, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply3(n=3, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply4(n=3, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply5(n=2, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply6(n=3, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply7(n=3, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node supply8(n=2, p_start=station.p_return + station.dp_pump);
  DistrictHeating.Node return1(n=3, p_start=station.p_return);
  DistrictHeating.Node return2(n=3, p_start=station.p_return);
  DistrictHeating.Node return3(n=3, p_start=station.p_return);
  DistrictHeating.Node return4(n=3, p_start=station.p_return);
  DistrictHeating.Node return5(n=2, p_start=station.p_return);
  DistrictHeating.Node return6(n=3, p_start=station.p_return);
  DistrictHeating.Node return7(n=3, p_start=station.p_return);
  DistrictHeating.Node return8(n=2, p_start=station.p_return);
equation
  // Supply line
  connect(station.outlet, s01.a);
  connect(s01.b, supply1.ports[1]);
  connect(supply1.ports[2], s12.a);
  connect(s12.b, supply2.ports[1]);
  connect(supply2.ports[2], s23.a);
  connect(s23.b, supply3.ports[1]);
  connect(supply3.ports[2], s34.a);
  connect(s34.b, supply4.ports[1]);
  connect(supply4.ports[2], s45.a);
  connect(s45.b, supply5.ports[1]);
  connect(supply1.ports[3], s16.a);
  connect(s16.b, supply6.ports[1]);
  connect(supply6.ports[2], s67.a);
  connect(s67.b, supply7.ports[1]);
  connect(supply4.ports[3], s47.a);
  connect(s47.b, supply7.ports[2]);
  connect(supply7.ports[3], s78.a);
  connect(s78.b, supply8.ports[1]);

  // Return line
  connect(return1.ports[1], r01.a);
  connect(r01.b, station.inlet);
  connect(return2.ports[1], r12.a);
  connect(r12.b, return1.ports[2]);
  connect(return3.ports[1], r23.a);
  connect(r23.b, return2.ports[2]);
  connect(return4.ports[1], r34.a);
  connect(r34.b, return3.ports[2]);
  connect(return5.ports[1], r45.a);
  connect(r45.b, return4.ports[2]);
  connect(return6.ports[1], r16.a);
  connect(r16.b, return1.ports[3]);
  connect(return7.ports[1], r67.a);
  connect(r67.b, return6.ports[2]);
  connect(return7.ports[2], r47.a);
  connect(r47.b, return4.ports[3]);
  connect(return8.ports[1], r78.a);
  connect(r78.b, return7.ports[3]);

  // Loads
  connect(supply2.ports[3], load1.inlet);
  connect(load1.outlet, return2.ports[3]);
  connect(supply3.ports[3], load2.inlet);
  connect(load2.outlet, return3.ports[3]);
  connect(supply5.ports[2], load3.inlet);
  connect(load3.outlet, return5.ports[2]);
  connect(supply6.ports[3], load4.inlet);
  connect(load4.outlet, return6.ports[3]);
  connect(supply8.ports[2], load5.inlet);
  connect(load5.outlet, return8.ports[2]);

  annotation (Documentation(info="<html>
<p>Node 0 is the station, and loads 1 to 5 sit at nodes 2, 3, 5, 6 and 8. The pressures decide how the
flow splits in the ring, and it can reverse there.</p>
<pre>
          2 --- 3 --- 4 --- 5
         /            |
  0 --- 1             |
         \\            |
          6 --------- 7 --- 8
</pre>
<p>The network is that of Krug et al. (2021), with the parameters of Mallick et al., arXiv:2603.12187.</p>
</html>"));
end Aroma;
