within DistrictHeating;
package Units "The quantities of the library"
  type Area = Real(unit="m2");
  type Compliance = Real(unit="kg/Pa");
  type Conductance = Real(unit="W/K");
  type Conductivity = Real(unit="W/(m.K)");
  type Density = Real(unit="kg/m3");
  type Fraction = Real(unit="1");
  type HeatCapacity = Real(unit="J/K");
  type Length = Real(unit="m");
  type MassFlow = Real(unit="kg/s");
  type Power = Real(unit="W", nominal=1e6);
  type Pressure = Real(unit="Pa", nominal=1e5);
  type SpecificHeat = Real(unit="J/(kg.K)");
  type Temperature = Real(unit="degC", nominal=10);
  type Time = Real(unit="s");
  type Velocity = Real(unit="m/s");
  type Volume = Real(unit="m3");
end Units;
