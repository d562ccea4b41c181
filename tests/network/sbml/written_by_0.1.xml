<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model substanceUnits="item" extentUnits="item">
    <listOfCompartments>
      <compartment id="cell" name="cell" spatialDimensions="3" size="1" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="M" name="M" compartment="cell" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="3" />
      <species id="_u03b2_" name="&#946;" compartment="cell" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="0" />
      <species id="N" name="N" compartment="cell" hasOnlySubstanceUnits="true" boundaryCondition="true" constant="false" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="v" name="v" constant="true" value="0.1" />
      <parameter id="t" name="t" constant="true" value="20" />
      <parameter id="time" name="time" constant="true" />
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="N">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <plus />
            <ci>M</ci>
            <apply>
              <times />
              <cn>2</cn>
              <ci>_u03b2_</ci>
            </apply>
          </apply>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="make" reversible="false" name="make">
        <listOfProducts>
          <speciesReference species="M" stoichiometry="1" constant="true" />
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="_u03b2_" />
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide />
              <ci>v</ci>
              <apply>
                <plus />
                <cn>1</cn>
                <apply>
                  <power />
                  <apply>
                    <divide />
                    <ci>_u03b2_</ci>
                    <ci>t</ci>
                  </apply>
                  <cn>2</cn>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="_reaction_2" reversible="false">
        <listOfReactants>
          <speciesReference species="M" stoichiometry="2" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="_u03b2_" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <piecewise>
              <piece>
                <apply>
                  <times />
                  <ci>time</ci>
                  <ci>M</ci>
                </apply>
                <apply>
                  <leq />
                  <cn>2</cn>
                  <ci>M</ci>
                </apply>
              </piece>
              <otherwise>
                <cn>0</cn>
              </otherwise>
            </piecewise>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
