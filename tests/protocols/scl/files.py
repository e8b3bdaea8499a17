"""A small SCL file, whose parts a test can replace."""

from protocols.scl import read_scl

TYPES = """
<LNodeType id="TCTR" lnClass="TCTR"><DO name="AmpSv" type="SAV"/></LNodeType>
<LNodeType id="TVTR" lnClass="TVTR"><DO name="VolSv" type="SAV"/></LNodeType>
<DOType id="SAV" cdc="SAV">
  <DA name="instMag" fc="MX" bType="Struct" type="Value"/>
  <DA name="q" fc="MX" bType="Quality"/>
  <DA name="sVC" fc="CF" bType="Struct" type="Scale"/>
</DOType>
<DAType id="Value"><BDA name="i" bType="INT32"/></DAType>
<DAType id="Scale">
  <BDA name="scaleFactor" bType="FLOAT32"><Val>0.25</Val></BDA>
  <BDA name="offset" bType="FLOAT32"/>
</DAType>"""
NODES = [("I01A", "TCTR", 1), ("I01B", "TCTR", 2), ("U01C", "TVTR", 1)]


def scl(
    nodes=NODES,
    *,
    attributes=("instMag.i", "q"),
    rate='smpRate="80"',
    blocks=1,
    settings="",
    substation="",
    types=TYPES,
):
    """`nodes` are a prefix, a class and a number each; `settings` go into the first."""
    members = "".join(
        f'<FCDA ldInst="MU" prefix="{prefix}" lnClass="{kind}" lnInst="{number}" fc="MX" '
        f'doName="{"AmpSv" if kind == "TCTR" else "VolSv"}" daName="{attribute}"/>\n'
        for prefix, kind, number in nodes
        for attribute in attributes
    )
    instances = "".join(
        f'<LN prefix="{prefix}" lnClass="{kind}" inst="{number}" lnType="{kind}">'
        f"{'' if position else settings}</LN>\n"
        for position, (prefix, kind, number) in enumerate(nodes)
    )
    controls = "".join(
        f'<SampledValueControl name="CB{n}" smvID="Süd{n}" datSet="Set" confRev="3" '
        f'nofASDU="2" {rate}/>\n'
        for n in range(blocks)
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<SCL xmlns="http://www.iec.ch/61850/2003/SCL">
<Substation name="S">{substation}</Substation>
<Communication><SubNetwork><ConnectedAP iedName="IED"><SMV ldInst="MU" cbName="CB0"><Address>
  <P type="MAC-Address">01-0C-CD-04-00-1F</P><P type="APPID">401F</P>
</Address></SMV></ConnectedAP></SubNetwork></Communication>
<IED name="IED"><AccessPoint><Server><LDevice inst="MU">
<LN0 lnClass="LLN0" inst=""><DataSet name="Set">{members}</DataSet>{controls}</LN0>
{instances}</LDevice></Server></AccessPoint></IED>
<DataTypeTemplates>{types}</DataTypeTemplates>
</SCL>
"""


def read(text):
    """The streams and the warnings."""
    warnings = []
    return read_scl(text.encode() if isinstance(text, str) else text, warnings.append), warnings
