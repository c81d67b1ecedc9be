within DistrictHeating;
package Water "Liquid water near 60 degC"
  constant Units.Density rho = 985 "Density";
  constant Units.SpecificHeat cp = 4185 "Specific heat";
end Water;
