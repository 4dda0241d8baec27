<!-- One building on each block of the grid, 15 m back from the streets' centre lines. -->
<additional>
    <poly id="block_00" type="building" shape="0,0 85,0 85,85 0,85"/>
    <poly id="block_01" type="building" shape="0,115 85,115 85,285 0,285"/>
    <poly id="block_02" type="building" shape="0,315 85,315 85,485 0,485"/>
    <poly id="block_03" type="building" shape="0,515 85,515 85,600 0,600"/>
    <poly id="block_10" type="building" shape="115,0 285,0 285,85 115,85"/>
    <poly id="block_11" type="building" shape="115,115 285,115 285,285 115,285"/>
    <poly id="block_12" type="building" shape="115,315 285,315 285,485 115,485"/>
    <poly id="block_13" type="building" shape="115,515 285,515 285,600 115,600"/>
    <poly id="block_20" type="building" shape="315,0 485,0 485,85 315,85"/>
    <poly id="block_21" type="building" shape="315,115 485,115 485,285 315,285"/>
    <poly id="block_22" type="building" shape="315,315 485,315 485,485 315,485"/>
    <poly id="block_23" type="building" shape="315,515 485,515 485,600 315,600"/>
    <poly id="block_30" type="building" shape="515,0 600,0 600,85 515,85"/>
    <poly id="block_31" type="building" shape="515,115 600,115 600,285 515,285"/>
    <poly id="block_32" type="building" shape="515,315 600,315 600,485 515,485"/>
    <poly id="block_33" type="building" shape="515,515 600,515 600,600 515,600"/>
</additional>
